"""Making and changing schemes. A module has its options, its work and its public function."""
