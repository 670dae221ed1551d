"""The plots of each study kind. Module ``KIND`` has ``plots(source)``, which yields those that its result allows."""
