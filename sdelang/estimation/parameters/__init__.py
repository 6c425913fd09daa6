"""What is known of parameters. Each of these parts applies to any likelihood."""
