# Mixed precision. Convolutions take bfloat16 where the hardware has it. Physics stays in float32.
trainer:
  precision: bf16-mixed
