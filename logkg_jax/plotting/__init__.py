"""Pictures and movies of results. Only `api` may be imported without loading matplotlib."""
