"""Result files: their schema, comparison and presentation."""
