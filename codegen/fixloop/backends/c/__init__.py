"""Renders a program as C.

What makes an output folder a library for CMake, Arduino, PlatformIO and Zephyr.
"""
