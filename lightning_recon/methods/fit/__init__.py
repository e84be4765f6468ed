"""The verdict on a reconstruction: whether the data suit their geometry, and whether the image explains them."""
