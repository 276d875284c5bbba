"""Tables, events, confounds, images, BIDS, FSL and SPM files."""
