{
  print "time,v" > "v.csv"
  for (k = 0; k <= 10; k++) print k / 10 "," exp(-$1 * k / 10) > "v.csv"
}
