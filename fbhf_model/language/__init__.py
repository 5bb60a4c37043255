"""What users write: the problem classes, conditions, players and operators."""
