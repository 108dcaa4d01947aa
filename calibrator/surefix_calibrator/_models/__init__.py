"""Position models behind one contract, and the choice between them."""
