{ print "sum =", $1 + $2; print $1 >> "../../calls.txt" }
