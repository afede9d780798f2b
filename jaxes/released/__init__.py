"""What only files and pickles of earlier releases need, in order to open and go on."""
