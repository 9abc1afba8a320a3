"""Evidence from the user's own data: placebo laws, and checks of assumptions."""
