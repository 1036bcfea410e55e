"""In the files engine, people carry each message, and no process outlives its command."""
