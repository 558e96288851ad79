 SELECT E'\'', $a$ /*no=1*/ $a$, "x""y", 1.5e3 /*job='a%20b\'c',n=7 /* nested */ */; -- app:shop,action:é+x
