"""What a user gets back: the posterior, its verdict, its tables and its exports."""
