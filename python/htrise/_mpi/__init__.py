"""Writing from many processes, each of which brings its own samples or its subdomain of shared ones."""
