"""What every node passes on: receipts, cancellations, health reports and settings."""
