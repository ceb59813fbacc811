"""The emulated air. No code outside this package knows the true channel."""
