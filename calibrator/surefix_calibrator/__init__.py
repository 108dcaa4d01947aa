"""The offline side: surveys, position models, the study and the simulated site. It has no public names."""
