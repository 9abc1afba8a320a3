"""The linear algebra behind the sandwiches and the bootstraps. No method lives here."""
