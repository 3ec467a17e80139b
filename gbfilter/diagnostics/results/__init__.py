"""From a finished run to the labelled results that a user holds, and their export."""
