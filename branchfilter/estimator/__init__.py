"""The protocol that all estimators share."""
