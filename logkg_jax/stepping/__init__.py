"""The one time loop. Read it in this order: run, chunks, loop, engine."""
