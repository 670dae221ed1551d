"""Between users' labelled arguments and the plain arrays that estimators take and give."""
