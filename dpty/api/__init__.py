"""What users call: joins files and stores to the problems and the engine."""
