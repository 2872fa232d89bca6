"""One polynomial map for all the modes, fitted to the simulation error under measured inputs."""
