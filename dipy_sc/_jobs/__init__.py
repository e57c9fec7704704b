"""Each job from files to files. The command line and the Nipype nodes both call these."""
