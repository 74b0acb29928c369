"""Polytopes, unions and meshes. Nothing here knows about dynamics."""
