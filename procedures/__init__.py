"""What is measured and what passes: procedures, decoders, plans and limits."""
