// The (MU/MU_I, LAMBDA)-CMSA-ES on the noisy ellipsoid, as one CUDA kernel.
//
// This is no part of jaxes. It shows how fast a card can run the algorithm if the objective is
// compiled into it by hand. Each thread makes one whole run and keeps its state in registers, so
// the threads never wait for each other. The caller defines N, LAMBDA and MU.

#define UNROLLED _Pragma("unroll")

// The draws of one offspring: z, then its step size's, then the noise on its value.
constexpr int DRAWS = (N + 3) / 2 * 2;
constexpr float TAU_C = 1 + N * (N + 1) / (2.0f * MU);
constexpr int REFACTOR_EVERY = TAU_C < 5 ? 1 : int(TAU_C / 5);

// Threefry-2x32 with 13 rounds (Salmon et al. 2011), the generator that jaxes uses.
__device__ inline void threefry(unsigned key0, unsigned key1, unsigned &x, unsigned &y) {
  const int rotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
  const unsigned keys[3] = {key0, key1, key0 ^ key1 ^ 0x1BD11BDAu};
  x += key0;
  y += key1;
  UNROLLED for (int round = 0; round < 13; round++) {
    int rotation = rotations[round % 8];
    x += y;
    y = (y << rotation | y >> (32 - rotation)) ^ x;
    if (round % 4 == 3) {
      int injection = round / 4 + 1;
      x += keys[injection % 3];
      y += keys[(injection + 1) % 3] + injection;
    }
  }
}

// The standard normals of one offspring, by Box and Muller's method.
__device__ inline void draw(int run, int generation, int offspring, float *normals) {
  UNROLLED for (int i = 0; i < DRAWS; i += 2) {
    unsigned x = i, y = offspring;
    threefry(run, generation, x, y);
    float radius = sqrtf(-2 * logf(((x >> 9) + 0.5f) / (1 << 23)));
    float angle = (y >> 8) * (6.2831853f / (1 << 24));
    normals[i] = radius * cosf(angle);
    normals[i + 1] = radius * sinf(angle);
  }
}

// C = A M A', as in jaxes: samples are drawn with A, and updates gather in M.
// Only the lower triangles are used.
struct Search {
  float mean[N], sigma, A[N][N], M[N][N];
};

__device__ inline float own_sigma(const Search &search, const float *normals) {
  return search.sigma * expf(normals[N] / sqrtf(2.0f * N));
}

__device__ inline float evaluate(const Search &search, const float *normals) {
  float sigma = own_sigma(search, normals);
  float value = normals[N + 1];
  UNROLLED for (int i = 0; i < N; i++) {
    float step = 0;
    UNROLLED for (int j = 0; j <= i; j++) step += search.A[i][j] * normals[j];
    float x = search.mean[i] + sigma * step;
    value += (i + 1) * x * x;
  }
  return value;
}

// Find the numbers of the MU best offspring, by insertion into a sorted list.
__device__ inline void select_parents(const Search &search, int run, int generation, int *parents) {
  float best[MU], normals[DRAWS];
  UNROLLED for (int k = 0; k < MU; k++) best[k] = 3e38f, parents[k] = k;
  for (int offspring = 0; offspring < LAMBDA; offspring++) {
    draw(run, generation, offspring, normals);
    float value = evaluate(search, normals);
    int number = offspring;
    UNROLLED for (int k = 0; k < MU; k++) {
      if (value < best[k]) {
        float displaced_value = best[k];
        int displaced_number = parents[k];
        best[k] = value;
        parents[k] = number;
        value = displaced_value;
        number = displaced_number;
      }
    }
  }
}

// Move the mean, sigma and M to the parents' averages. Their draws are made again, not stored.
__device__ inline void recombine(Search &search, int run, int generation, const int *parents) {
  float step[N] = {}, sigma = 0, normals[DRAWS];
  UNROLLED for (int i = 0; i < N; i++) {
    UNROLLED for (int j = 0; j <= i; j++) search.M[i][j] *= 1 - 1 / TAU_C;
  }
  UNROLLED for (int k = 0; k < MU; k++) {
    draw(run, generation, parents[k], normals);
    float share = own_sigma(search, normals) / MU;
    sigma += share;
    UNROLLED for (int i = 0; i < N; i++) {
      step[i] += share * normals[i];
      UNROLLED for (int j = 0; j <= i; j++) {
        search.M[i][j] += normals[i] * normals[j] * (1 / (MU * TAU_C));
      }
    }
  }
  search.sigma = sigma;
  UNROLLED for (int i = 0; i < N; i++) {
    UNROLLED for (int j = 0; j <= i; j++) search.mean[i] += search.A[i][j] * step[j];
  }
}

// Replace M by its Cholesky factor, multiply A by that, and set M to the identity.
__device__ inline void refactorise(Search &search) {
  UNROLLED for (int j = 0; j < N; j++) {
    UNROLLED for (int i = j; i < N; i++) {
      float rest = search.M[i][j];
      UNROLLED for (int k = 0; k < j; k++) rest -= search.M[i][k] * search.M[j][k];
      search.M[i][j] = i == j ? sqrtf(rest) : rest / search.M[j][j];
    }
  }
  UNROLLED for (int j = 0; j < N; j++) {
    UNROLLED for (int i = j; i < N; i++) {
      float product = 0;
      UNROLLED for (int k = j; k <= i; k++) product += search.A[i][k] * search.M[k][j];
      search.A[i][j] = product;
    }
    UNROLLED for (int i = j; i < N; i++) search.M[i][j] = i == j;
  }
}

// One run from all ones with a step size of 1. Its last mean goes into its row of `means`.
extern "C" __device__ void one_run(int run, int generations, float *means) {
  Search search;
  search.sigma = 1;
  UNROLLED for (int i = 0; i < N; i++) {
    search.mean[i] = 1;
    UNROLLED for (int j = 0; j <= i; j++) search.A[i][j] = search.M[i][j] = i == j;
  }
  for (int generation = 1; generation <= generations; generation++) {
    int parents[MU];
    select_parents(search, run, generation, parents);
    recombine(search, run, generation, parents);
    if (generation % REFACTOR_EVERY == 0) refactorise(search);
  }
  UNROLLED for (int i = 0; i < N; i++) means[run * N + i] = search.mean[i];
}

// The tests compile all of the above for a CPU, and compare its runs with those of jaxes.
#ifdef __CUDACC__
extern "C" __global__ void all_runs(int runs, int generations, float *means) {
  int run = blockIdx.x * blockDim.x + threadIdx.x;
  if (run < runs) one_run(run, generations, means);
}
#endif
