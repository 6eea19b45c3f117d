"""The arithmetic of alignment: registering images, and warping them without folds."""
