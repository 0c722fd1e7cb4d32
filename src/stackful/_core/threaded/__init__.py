"""`thread=True`: a body on a thread of its own, which takes strict turns with its resumer."""
