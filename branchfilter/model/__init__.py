"""What a user writes: models, sensors and jumps."""
