"""The work of the commands that redatum, migrate and analyse velocities."""
