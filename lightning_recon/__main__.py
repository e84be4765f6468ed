from lightning_recon.cli import main

raise SystemExit(main())
