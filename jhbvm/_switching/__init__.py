"""Within a step: where a switch of f or the condition of an event changes sign, and what follows."""
