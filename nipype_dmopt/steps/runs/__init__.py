"""From a user's files to checked runs and their voxels."""
