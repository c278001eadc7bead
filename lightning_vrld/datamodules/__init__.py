"""Lightning's view of the inputs."""
