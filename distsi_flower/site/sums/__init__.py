"""Each kind of sum that a site can send is declared here."""
