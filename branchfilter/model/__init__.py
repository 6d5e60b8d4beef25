"""What users write down, and its translation into tapes."""
