"""One module for each command. Each holds the public function of its name."""
