"""The projection methods for shared resources, and their error bounds."""
