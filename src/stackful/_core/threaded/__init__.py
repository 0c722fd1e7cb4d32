"""`thread=True`: a body on a thread of its own, in strict turns with its resumer or ahead of it."""
