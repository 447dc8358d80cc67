"""Devices, processes, checkpoints, memory limits and progress bars."""
