"""Small changes to what an agent sees, does or is paid, and the wrappers that apply them."""
