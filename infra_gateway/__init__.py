"""The gateway: reassembly, inbox and receipts."""
