"""Reading and writing files and streams. Import the module that you need: only some of them load pandas."""
