# Writes cherodian_graphs.csv: the graphs that the seed of the authors' published code gives.
# That code discards n draws, then fills the upper triangle row by row. Units count from 0.
edges <- NULL
for (n in c(100, 250, 500)) for (links in c(4, 8)) {
  set.seed(999)
  linked <- matrix(0, n, n)
  linked[lower.tri(linked)] <- rbinom(n * (n + 1) / 2, 1, links / n)[-seq_len(n)]
  pairs <- which(linked == 1, arr.ind = TRUE) - 1
  edges <- rbind(edges, data.frame(n, links, row = pairs[, 1], column = pairs[, 2]))
}
write.csv(edges, "cherodian_graphs.csv", row.names = FALSE, quote = FALSE)
