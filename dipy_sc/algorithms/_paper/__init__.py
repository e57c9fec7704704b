"""The five algorithms of Cheng, Shen, Yap and Basser, IEEE TMI 37(1):185-199, 2018."""
