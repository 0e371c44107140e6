"""What every layer needs: argument checks, precision, and rules for derivatives."""
