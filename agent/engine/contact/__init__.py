"""One contact with a peer over a link, from the greeting to the goodbye."""
