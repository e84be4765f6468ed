"""Methods around a trained network: the U-Net, plug-and-play and the cascade."""
