"""Every public function: labels and checks outside, arrays inside."""
