"""What a drawing will do at any scale, from its geometry and circuits alone."""
