"""Messages, their codec and the sockets that carry them. Knows no power system."""
