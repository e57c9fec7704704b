"""Text, plots and web pages about a scheme. Private: the public name is `dipy_sc.plot`."""
