"""Files and foreign objects -> one immutable Dataset; noise files; release layouts."""
