"""What a deployment is: its settings, its preparation, and what it stores."""
