module barecopy

go 1.24
